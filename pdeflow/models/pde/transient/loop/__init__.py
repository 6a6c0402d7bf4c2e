"""The time loop of a small transient model in C, which is `core/compile/c/transient.c`.

    loop        says which models it serves, takes steps, and checks them
    equation    lays out the equation of a stage for C
    boundary    gives the Dirichlet values of many stages at once
    structs     mirrors the structs

It takes the steps of `stepper`, and differs from them by round-off. Whatever it cannot do is left
to that module, step by step.
"""
