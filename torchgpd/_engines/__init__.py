"""What solves a batch and its adjoint system."""
