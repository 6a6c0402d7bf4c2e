"""The Laplace approximation, as a low-rank update of the prior.

approximation    `laplace_approximation`, its result and its warnings
joint            the Gaussian of all unknowns, with the scalars beside the fields
fields           that of the fields for given scalars
spectrum         the eigenpairs of the data's information against the prior
pointwise        the diagonal of a covariance that is known by its products and its draws
"""
