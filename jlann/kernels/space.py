"""The code space, in which every metric becomes one squared distance.

A vector x is scaled (to unit length, under cosine), centred and projected to a point p. For a query
at point q, its *key* is ‖q − p‖² − lift, and keys order vectors as the metric does:

- l2: the lift is 0.
- cosine: the lift is 0, or −1 for a zero vector, which puts it at distance 1.
- ip: the lift is the scaled ‖x‖², which leaves 1 − 2⟨query, x⟩ for a query of unit length.
"""

import math

from jlann.kernels.jit import inner
from jlann.kernels.project import Map, project, rotate
from jlann.kernels.rows import COSINE, IP, Rows, Vector
from jlann.kernels.structs import F32, Struct

FAR = 1e12  # times the usual length; past it, float32 sums of squares could overflow


class Space(Struct):
    metric: int
    scale: float
    mean: F32
    linear: Map
    mix: F32  # the signs of a further rotation that evens out the coordinates, if one is needed
    width: int  # a multiple of 32


@inner
def gain_of(space: Space, vector: Vector, is_query: bool) -> float:
    if space.metric == COSINE or (space.metric == IP and is_query):
        return 1.0 / math.sqrt(vector.square) if vector.square > 0.0 else 0.0
    return space.scale


@inner
def place(space: Space, rows: Rows, vector: Vector, gain: float, work: F32, point: F32) -> float:
    """Write a vector's point, and return its lift."""
    square = vector.square * gain * gain
    if square > FAR * FAR:
        # Drawn in, it seems nearer than it is, so its bounds stay safe.
        gain *= FAR / math.sqrt(square)
        square = 1e32
    project(space.linear, rows, vector, gain, space.mean, work, point)
    rotate(point, space.mix)
    if space.metric == COSINE and square == 0.0:
        return -1.0
    return square if space.metric == IP else 0.0
