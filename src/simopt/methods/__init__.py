"""Ask/tell searches. No method calls a simulator: it asks for designs and is told their evaluations."""
