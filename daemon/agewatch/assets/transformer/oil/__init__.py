"""The quality of a transformer's oil, and what the furan in it says of the paper."""
