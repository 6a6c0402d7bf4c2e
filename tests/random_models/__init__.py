"""Small random models, solved by pdeflow and by a reference that shares no code with it.

`draw` turns a seed into plain data, and `formulas` turns that into equations. `reference` and
`subject` solve them without and with pdeflow, and `compare` judges the two answers.
"""
