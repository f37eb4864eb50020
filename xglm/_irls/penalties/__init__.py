"""The penalties, and the negative binomial's θ, which is estimated beside the coefficients."""
