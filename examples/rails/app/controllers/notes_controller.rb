# frozen_string_literal: true

# Saves notes and lists them.
class NotesController < ActionController::API
  # @return [void]
  def index
    render json: Note.order(:id).pluck(:body)
  end

  # @return [void]
  def create
    Note.create!(body: params.require(:body))
    head :created
  end
end
