"""Restarts as a local search around the incumbent. Begin with `restarter.py`.

Categories settle on whatever suits the present reals, and a later change of one is punished before
the reals can follow. So once a search has converged, the run tries each *neighbour* of the
incumbent: it fixes one changed category or integer, and searches the other variables again. Each
such restart is a `Phase`.

Every rule compares differences of scores with other differences, so the objective's scale and
offset play no part. The usual unit is the *median gap*: a generation's median score less its best.
"""
