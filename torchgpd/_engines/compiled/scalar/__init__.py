"""Lower a graph to scalar instructions that the kernels run themselves, as CasADi does.

A sample's whole solve is then one call, and no sample waits for another. No machine code is made.
"""
