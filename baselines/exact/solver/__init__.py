"""Average-reward MDPs whose queues move independently: their form, and the iterations that solve them."""
