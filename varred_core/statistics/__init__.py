"""From sums to intervals: mergeable moments, estimates, and the checks on their honesty."""
