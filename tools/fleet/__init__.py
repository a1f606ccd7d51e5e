"""What tools/deploy and tools/gather-logs run: two Ansible playbooks, and what they need of a config."""
