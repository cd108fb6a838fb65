"""The first-order methods that the threshold shift method is compared with."""
