"""The conformance suite: does a technique give honest answers?"""
