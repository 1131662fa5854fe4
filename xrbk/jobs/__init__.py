"""What a user can ask for, each written once for any chain of components. Private."""
