"""Running the user's functions: binding their parameters, counting calls, checking what comes back."""
