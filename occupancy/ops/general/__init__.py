"""The general executor: any problem, batched, on any device. `newton.py` is the way in.

Tables are `[B, n]`, with n the states, the rows or a box's entries of all layers.
"""
