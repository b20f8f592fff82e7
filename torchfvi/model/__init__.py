"""What a problem is: variables, shocks, the SDP, and the guarded calls into a user's model."""
