---
# tools/deploy makes the inventory, whose variables all begin with testbed_.
- name: Deploy the testbed
  hosts: testbed
  become: true
  # If one host fails, none goes on, so that the bench is not left with two versions.
  any_errors_fatal: true
  gather_subset: [min]
  vars:
    testbed_units: "{{ testbed_nodes | map(attribute='unit') | unique }}"
    # It is written last, so a run that was cut short is finished by the next.
    testbed_stamp: /opt/testbed/deployed
  tasks:
    - name: Check the hosts
      ansible.builtin.import_tasks: tasks/check_hosts.yml
    - name: Check that no campaign runs
      ansible.builtin.import_tasks: tasks/require_free.yml
    - name: Install what the daemons need, while any old ones go on
      ansible.builtin.import_tasks: tasks/prepare.yml
    - name: Check that no campaign has begun meanwhile
      ansible.builtin.import_tasks: tasks/require_free.yml
    - name: Give each host its files
      ansible.builtin.import_tasks: tasks/files.yml
    - name: Start the daemons, anew where something has changed
      ansible.builtin.import_tasks: tasks/daemons.yml
    - name: See that the bench works
      ansible.builtin.import_tasks: tasks/verify.yml
