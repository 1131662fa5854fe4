"""The mathematics on arrays: from a batch of data to sums, posteriors and maps. Private."""
