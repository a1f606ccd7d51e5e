---
# tools/gather-logs makes the inventory. A host that cannot be reached does not stop the others.
- name: Gather the daemons' logs
  hosts: testbed
  gather_facts: false
  tasks:
    - name: Read each daemon's journal
      ansible.builtin.command:
        argv:
          - journalctl
          - --no-pager
          - --utc
          - --output=short-iso-precise
          - --since={{ testbed_since }}
          - --unit={{ item.unit }}
      become: true
      loop: "{{ testbed_nodes }}"
      loop_control:
        label: "{{ item.name }}"
      register: testbed_journals
      changed_when: false

    - name: Write it here
      ansible.builtin.copy:
        content: "{{ item.stdout }}\n"
        dest: "{{ testbed_out }}/{{ item.item.role }}.log"
        mode: "0644"
      delegate_to: localhost
      loop: "{{ testbed_journals.results }}"
      loop_control:
        label: "{{ item.item.name }}"
