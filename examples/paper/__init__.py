"""The studies of Kündig and Sigrist, with our defaults beside their methods."""
