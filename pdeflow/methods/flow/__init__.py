"""The continuous analogue of descent methods, by Boiger, Fiedler, Hasenauer and Kaltenbacher.

flow                the equations, the options, the start and the stopping test
directions          the descent directions g
velocity            how theta moves during one step, with or without dense matrices
frame               what stays fixed during one step
packing             theta and the states as one vector of PETSc TS
mode                what the two ways to take steps have in common
pseudo_transient    the default way: long steps, judged by a trust region
step_system         the equations of such a step
chord               moves a state towards its manifold with a factorization that is at hand
trajectory          the other way: steps under error control
system              the equations of the trajectory
retraction          their pull of each state towards its manifold
bound               the paper's estimate of the least stable retraction factor
"""
