"""Tell the user and any observers how a solve went."""
