"""A local search over the integers and categories alone. Begin with `search.py`.

A *move* changes one variable of the current point: to another category, or by one step. Its
*effect* is what it adds to the fitness and to each constraint. The search measures effects one at a
time, and combines moves as if their effects added up. That is exact for counts, weights and costs.
Where it is wrong it costs evaluations, but no point is accepted without one.

With N variables, T move indices and J constraints, a point's *codes* are `(N,)`, integers first,
and its *values* are `(V,)` for V = 1 + J, fitness first. The functions here work on one run,
without lanes, unless they say otherwise.
"""
