"""What sigguard costs, beside its peers. Run `scripts/benchmark`."""
