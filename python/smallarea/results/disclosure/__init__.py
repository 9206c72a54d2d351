"""What may leave the office. Every file for readers goes through `rule.Rule`."""
