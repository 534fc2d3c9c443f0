"""What a model declares: its fields, inputs, terms, constraints and stress."""
