"""What users are handed: results, batches of them, comparisons and reweighting."""
