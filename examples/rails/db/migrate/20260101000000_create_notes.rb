# frozen_string_literal: true

# The first release's schema.
class CreateNotes < ActiveRecord::Migration[6.1]
  # @return [void]
  def change
    create_table(:notes) { |table| table.text :body, null: false }
  end
end
