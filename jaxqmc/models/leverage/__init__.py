"""The leverage function that makes a stochastic variance give a local vol's Europeans back."""
