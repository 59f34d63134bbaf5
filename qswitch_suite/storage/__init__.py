"""What we keep in a user's folders, and how nothing of theirs is replaced."""
