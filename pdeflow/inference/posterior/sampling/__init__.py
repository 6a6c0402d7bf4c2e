"""Markov chains for the posterior of scalars and vectors.

sample         the public function, and the gathering of the chains into a `Posterior`
jobs           the chains as jobs, with their files
chain          one chain: its start, its warm-up and its draws
trajectory     one step of the No-U-Turn sampler
frame          the Gaussian to which the steps are adapted
guess          the first precision of that Gaussian
density        the posterior in coordinates that have no bounds
coordinates    those coordinates
verdict        what the draws say against themselves
open_ends, modes, time_steps    what the chains cannot see by themselves
"""
