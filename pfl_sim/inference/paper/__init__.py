"""The paper's methods: BS and the three flows, on delays and on arrival times."""
