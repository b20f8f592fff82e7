"""One application of the random fitted Bellman operator,

    Rₙ v(x) = max over a in Γ(x) of  r(x, a) + β Σᵢ pᵢ (A v)(F(x, a, Uᵢ)).

The draws Uᵢ are fixed and A is an averager, so Rₙ contracts by β for every sample.

Shapes: N nodes, B states at a time, K actions at each, D combinations of the discrete actions,
m continuous actions, S draws on one shock axis, and E successors in a row of the operator.
"""
