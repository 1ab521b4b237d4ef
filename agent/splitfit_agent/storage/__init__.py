"""What an agent keeps on disk: its open jobs, its audit, its ledger and its jobs' rows."""
