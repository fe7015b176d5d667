"""Reading and writing of users' files. Nothing here depends on the numerical core."""
