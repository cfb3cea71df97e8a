"""The paper's Algorithm 1 and its two baselines."""
