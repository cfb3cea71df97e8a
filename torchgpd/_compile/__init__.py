"""What lets `torch.compile` and `torch.export` see through the layer."""
