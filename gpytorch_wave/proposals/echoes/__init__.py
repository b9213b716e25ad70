"""Sources between walls: placed by the traces' envelopes, and then locked onto the waves."""
