"""Results from the frequency response: norms, margins, the Nyquist curve and errors."""
