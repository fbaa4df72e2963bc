"""Speed, memory and accuracy, measured with nothing else running."""
