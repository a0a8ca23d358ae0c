"""Models on other people's packages, slow enough for the cost of steering to be what counts."""

import ciw
import numpy as np
import salabim as sim
from mesa.examples.basic.schelling.model import Schelling
from mesa.examples.basic.virus_on_network.model import VirusOnNetwork, number_infected
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.models.ambulance import Ambulance
from simopt.models.ironore import IronOre


def ciw_rework():
    """The mean wait at a bench and a test rig, which sends one part in five back."""
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(0.5), None],
        service_distributions=[ciw.dists.Gamma(2, 1.2), ciw.dists.Uniform(0.5, 1.5)],
        routing=[[0.0, 1.0], [0.2, 0.0]],
        number_of_servers=[2, 1],
    )
    run = ciw.Simulation(network)
    run.simulate_until_max_time(200)
    return np.mean([record.waiting_time for record in run.get_all_records()])


class Ship(sim.Component):
    def process(self):
        self.request(self.env.berths)
        self.hold(sim.Triangular(6, 30, 12))


def salabim_port(seed):
    """How long 12 ships wait for one of two berths."""
    env = sim.Environment(random_seed=seed)
    env.berths = sim.Resource(capacity=2)
    sim.ComponentGenerator(Ship, iat=sim.Exponential(10), number=12)
    env.run()
    return env.berths.requesters().length_of_stay.mean()


def _simopt_responses(model, seed):
    states = np.random.default_rng(seed).integers(1, 2**31, (model.n_rngs, 6))
    model.before_replicate([MRG32k3a(tuple(state)) for state in states.tolist()])
    return model.replicate()[0]


def simopt_ambulance(seed):
    return _simopt_responses(Ambulance(), seed)["avg_response_time"]


def simopt_iron_ore(seed):
    return _simopt_responses(IronOre(), seed)["total_profit"]


def mesa_schelling(seed):
    """The share of households that are content after three rounds of moves."""
    town = Schelling(height=10, width=10, seed=seed)
    for _ in range(3):
        town.step()
    return town.happy / len(town.agents)


def mesa_virus(seed):
    """How many of 30 computers are infected after 15 steps."""
    network = VirusOnNetwork(num_nodes=30, initial_outbreak_size=3, seed=seed)
    for _ in range(15):
        network.step()
    return number_infected(network)


MODELS = [
    ciw_rework,
    salabim_port,
    simopt_ambulance,
    simopt_iron_ore,
    mesa_schelling,
    mesa_virus,
]
