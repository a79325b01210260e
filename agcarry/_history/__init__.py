"""Tables to a validated, audited History."""
