"""From a solve to a result: its sections, the BAO, blinding, and the join of parts."""
