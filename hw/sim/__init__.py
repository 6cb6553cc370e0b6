"""The simulated bench and its iiod server."""
