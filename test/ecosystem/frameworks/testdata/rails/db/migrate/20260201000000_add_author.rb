# frozen_string_literal: true

# The second release's schema.
class AddAuthor < ActiveRecord::Migration[6.1]
  # @return [void]
  def up
    add_column :notes, :author, :text, null: false, default: ''
    execute "INSERT INTO notes(body, author) VALUES ('migrated', 'release 2')"
  end
end
