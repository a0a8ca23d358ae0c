"""Look where an event could hide: in the tail of one input or draw, or of a sum of them.

A fit or a design can follow a model everywhere but in a tail that no row reached, and its narrow
interval then misses. So a few scouts run the model far out, many tails at a time. A scout that
finds what no row came near is narrowed down to its cause, as in group testing (Dorfman 1943).
A last one goes deeper: an event is the same there, where a long tail or a smooth misfit has grown.

Scouts lie where the chance is a hundredth of a row's, so their weight in the estimate would be nil.
They leave it as it is, and widen the interval by what they find times its greatest likely chance.
"""
