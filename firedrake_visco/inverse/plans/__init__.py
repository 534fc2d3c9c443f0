"""The best plan of operation that stays within limits, under what is known of the rock."""
