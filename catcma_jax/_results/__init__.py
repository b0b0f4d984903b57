"""What callers get back: `State`, `Population`, `Result`, `Front`, and the trials in those."""
