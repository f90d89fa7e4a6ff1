"""The one place where a user's table file becomes columns of text, numbers and times."""
