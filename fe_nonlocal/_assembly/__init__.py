"""From DOLFINx spaces to distributed sums of weighted differences."""
