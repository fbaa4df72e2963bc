"""All that reads GPyTorch's or torch's insides, and the one way to copy a module. Import from its modules."""
