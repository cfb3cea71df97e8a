"""One call: run it, relax it and build its `Solution`; and what compile and export see."""
