"""The regularizers that users build."""
