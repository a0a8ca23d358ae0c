"""Find the generators that a model uses on its own, and reroute their draws to a tape.

While a block of replications runs, `patches` puts hooks on `random` (`stdlib`) and proxies in the
place of NumPy's generators (`proxies`), wherever the model can reach them (`reach`). A hook asks
for its thread's `Replication`; in a thread that has none it does just what it replaced.

A generator that was made before the replication gets a stand-in, so its own state is never touched.
One that the model seeds is steered only if `seeds` is sure that the seed is random. Its real
numbers are always right, and are what every doubt falls back on. `lineages` checks in every
replication that the generators with a seed in common are still related as in a plain loop.
"""
