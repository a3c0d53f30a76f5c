"""The PyMC model, its PyTensor Ops, and NUTS. Only this package needs PyMC to be imported."""
