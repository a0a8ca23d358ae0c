"""Runs that are made elsewhere: asked for in rounds, and told days later."""
