"""Results from the frequency response: norms, margins and the Nyquist curve."""
