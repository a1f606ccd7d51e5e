---
- name: Read the first line of the config that is there
  ansible.builtin.command: head -n 1 /etc/testbed/lab.toml
  register: testbed_first_line
  changed_when: false
  failed_when: false
  check_mode: false

# Only root may read it, as it may hold other nodes' keys.
- name: Keep a copy of what was set up by hand
  ansible.builtin.shell:
    cmd: umask 077 && cp --recursive /etc/testbed /etc/testbed.by-hand
    creates: /etc/testbed.by-hand
  when: testbed_first_line.rc == 0 and testbed_first_line.stdout != testbed_header

- name: Compare the files that are there with those to come
  ansible.builtin.command:
    cmd: sha256sum --check --status
    stdin: "{{ testbed_checksums }}"
  register: testbed_compared
  changed_when: false
  failed_when: false
  check_mode: false

# A daemon may have read a file that was edited by hand.
- name: Forget what was deployed, before a file changes
  ansible.builtin.file:
    path: "{{ testbed_stamp }}"
    state: absent
  when: testbed_compared.rc != 0

- name: Make the folders
  vars:
    testbed_is_secret: "{{ item == '/etc/testbed/keys' }}"
  ansible.builtin.file:
    path: "{{ item }}"
    state: directory
    owner: "{{ 'testbed' if testbed_is_secret else 'root' }}"
    mode: "{{ '0700' if testbed_is_secret else '0755' }}"
  loop: "{{ testbed_files | map('dirname') | unique }}"

- name: Copy the files
  vars:
    testbed_is_secret: "{{ item.startswith('/etc/testbed/keys/') }}"
  ansible.builtin.copy:
    src: "{{ testbed_bundle }}{{ item }}"
    dest: "{{ item }}"
    owner: "{{ 'testbed' if testbed_is_secret else 'root' }}"
    mode: "{{ '0600' if testbed_is_secret else '0644' }}"
  diff: false
  loop: "{{ testbed_files }}"
  register: testbed_copied

- name: List the keys, tables and wheels that are there
  ansible.builtin.command: find /etc/testbed/keys /etc/testbed/tables /opt/testbed/wheels -type f
  register: testbed_present
  changed_when: false
  failed_when: false
  check_mode: false

- name: Remove those that are not this host's
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: "{{ testbed_present.stdout_lines | difference(testbed_files) }}"
  register: testbed_removed
