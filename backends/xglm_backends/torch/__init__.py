"""The backend for PyTorch's tensors."""
